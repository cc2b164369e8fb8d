# Any Debian-like image with Python 3.11 or later as `python3`, its venv module and its headers.
ARG BASE=docker.io/library/python:3.13-slim

FROM ${BASE} AS build
RUN command -v cc || (apt-get update -qq && apt-get install -qq -y --no-install-recommends gcc libc6-dev)
RUN python3 -m venv /opt/swrproxy
COPY pyproject.toml setup.py README.md /source/
COPY swrproxy /source/swrproxy
RUN /opt/swrproxy/bin/pip install --no-cache-dir "/source[graphql,http2,redis]" \
    && /opt/swrproxy/bin/python -P -c "import swrproxy.front.lanes._lane"

FROM ${BASE}
COPY --from=build /opt/swrproxy /opt/swrproxy
RUN install -d /etc/swrproxy && install -d -o 10001 -g 10001 /var/cache/swrproxy
ENV PATH=/opt/swrproxy/bin:/usr/local/bin:/usr/bin:/bin \
    SWRPROXY_DEFAULT_LISTEN=0.0.0.0:8080 \
    SWRPROXY_HEALTH_SOCKET=/dev/shm/swrproxy-health
# For SWRPROXY_DISK=/var/cache/swrproxy.
VOLUME /var/cache/swrproxy
USER 10001:10001
EXPOSE 8080
HEALTHCHECK --interval=15s --timeout=5s --start-period=10s CMD ["swrproxy", "health"]
ENTRYPOINT ["swrproxy"]
# Reads /etc/swrproxy/config.toml if one is mounted, and otherwise SWRPROXY_ORIGIN.
CMD ["serve"]
