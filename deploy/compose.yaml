# docker compose -f deploy/compose.yaml up --build
# Then ask http://localhost:8080/anything twice, and open http://localhost:8081/ (token: change-me).
name: swrproxy

services:
  proxy:
    build: ..
    environment:
      SWRPROXY_ORIGIN: http://origin:9000
      SWRPROXY_STORE: memcached://memcached:11211
      SWRPROXY_DISK: /var/cache/swrproxy
      SWRPROXY_TTL: 15s
      SWRPROXY_STALE_WHILE_REVALIDATE: 30d
      SWRPROXY_KEEP_FRESH: 600/h
      SWRPROXY_ADMIN_LISTEN: 0.0.0.0:8081
      SWRPROXY_ADMIN_TOKEN: ${SWRPROXY_ADMIN_TOKEN:-change-me}
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:8081:8081
    volumes:
      - disk:/var/cache/swrproxy
    depends_on: [memcached, origin]
    read_only: true
    stop_grace_period: 30s
    restart: unless-stopped

  memcached:
    image: memcached:1.6-alpine
    command: [memcached, -m, "512"]
    restart: unless-stopped

  # Takes 3 s for every answer. Put your own service in its place.
  origin:
    build: ..
    command: [demo, --only-origin, "0.0.0.0:9000"]
    healthcheck:
      disable: true

volumes:
  disk:
