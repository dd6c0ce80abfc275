"""The Kafka runtime. Only `agents`, `table` and `remedies` import Faust; the rest is plain, and tested without it."""
