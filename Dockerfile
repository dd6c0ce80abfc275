FROM python:3.11.13-slim-bookworm AS build
RUN python -m venv /opt/rigwatch
COPY . /source
WORKDIR /source
RUN /opt/rigwatch/bin/pip install --no-cache-dir -c constraints.txt .

FROM python:3.11.13-slim-bookworm
COPY --from=build /opt/rigwatch /opt/rigwatch
# A volume that is mounted on the home folder takes its owner.
RUN useradd --uid 10001 --user-group --home-dir /var/lib/rigwatch --no-create-home rigwatch \
    && install -d -o rigwatch -g rigwatch /var/lib/rigwatch
ENV PATH=/opt/rigwatch/bin:$PATH PYTHONUNBUFFERED=1
USER 10001
WORKDIR /var/lib/rigwatch
CMD ["rigwatch", "--help"]
