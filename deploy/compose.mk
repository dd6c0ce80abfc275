COMPOSE ?= docker compose
STACK_SECRETS = GRAFANA_ADMIN_PASSWORD GRAFANA_SECRET_KEY INFLUX_ADMIN_PASSWORD INFLUX_READER_PASSWORD INFLUX_TOKEN

.PHONY: up up-demo down

up: ## Write any missing secrets to .env, and start Kafka, InfluxDB, Grafana, the worker and the sink
	@umask 077; for name in $(STACK_SECRETS); do \
		grep -qs "^$$name=." .env || \
			printf '\n%s=%s\n' "$$name" "$$(od -An -N24 -tx1 /dev/urandom | tr -d ' \n')" >> .env; \
	done
	@test -e rigwatch.toml || (umask 022; touch rigwatch.toml)
	$(COMPOSE) $(COMPOSE_PROFILE) up --build --detach --wait
	@echo "Grafana is at http://127.0.0.1:3000. Log in as admin, with GRAFANA_ADMIN_PASSWORD from .env."

up-demo: ## The same, with a simulated rig
	@$(MAKE) --no-print-directory up COMPOSE_PROFILE="--profile demo"

down: ## Stop the stack. Its data stays
	$(COMPOSE) --profile demo down
