# The service and one Redis: docker compose up --build
name: topsketch

services:
  topsketch:
    build: .
    # Without a token, loopback is all that keeps others out. Set TOPSKETCH_WRITE_TOKEN and
    # TOPSKETCH_READ_TOKEN, and drop TOPSKETCH_ALLOW_ANONYMOUS, before publishing more widely.
    ports: ["127.0.0.1:8000:8000"]
    environment:
      TOPSKETCH_REDIS_URL: redis://redis:6379
      TOPSKETCH_ALLOW_ANONYMOUS: "true"
      # Passed on from the shell, where they are set.
      TOPSKETCH_WRITE_TOKEN:
      TOPSKETCH_READ_TOKEN:
      TOPSKETCH_WORKERS:
    networks: [default, storage]
    depends_on:
      redis: { condition: service_healthy }
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 20s
    restart: unless-stopped

  redis:
    image: redis:7.2
    command: redis-server --appendonly yes --appendfsync always --maxmemory-policy noeviction
    volumes: ["redis:/data"]
    networks: [storage]
    healthcheck:
      test: redis-cli ping | grep -q PONG
      interval: 2s
      start_period: 60s
    restart: unless-stopped

networks:
  storage:
    internal: true

volumes:
  redis:
