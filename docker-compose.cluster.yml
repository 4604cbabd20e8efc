# The service on a Redis Cluster of three primaries, each with a replica:
#   docker compose -f docker-compose.cluster.yml up --build
# It uses the network 172.29.71.0/24; change the addresses if yours does too. Create sketches with
# `shards` to spread them over the primaries.
name: topsketch-cluster

x-node: &node
  image: redis:7.2
  command: >-
    redis-server --cluster-enabled yes --cluster-node-timeout 5000
    --appendonly yes --appendfsync always --maxmemory-policy noeviction
  healthcheck:
    test: redis-cli ping | grep -q PONG
    interval: 2s
    start_period: 60s
  restart: unless-stopped

services:
  topsketch:
    build: .
    # Without a token, loopback is all that keeps others out. Set TOPSKETCH_WRITE_TOKEN and
    # TOPSKETCH_READ_TOKEN, and drop TOPSKETCH_ALLOW_ANONYMOUS, before publishing more widely.
    ports: ["127.0.0.1:8000:8000"]
    environment:
      TOPSKETCH_REDIS_URL: redis://172.29.71.11:6379
      TOPSKETCH_WAIT_REPLICAS: "1"
      TOPSKETCH_ALLOW_ANONYMOUS: "true"
      # Passed on from the shell, where they are set.
      TOPSKETCH_WRITE_TOKEN:
      TOPSKETCH_READ_TOKEN:
      TOPSKETCH_WORKERS:
    networks: [default, storage]
    depends_on:
      join: { condition: service_completed_successfully }
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 20s
    restart: unless-stopped

  # Forms the cluster on the first start, and finds it formed on later ones.
  join:
    image: redis:7.2
    command:
      - sh
      - -c
      - >-
        redis-cli -u redis://172.29.71.11:6379 cluster info | grep -q cluster_slots_assigned:16384 ||
        redis-cli --cluster create
        172.29.71.11:6379 172.29.71.12:6379 172.29.71.13:6379
        172.29.71.14:6379 172.29.71.15:6379 172.29.71.16:6379
        --cluster-replicas 1 --cluster-yes
    networks: [storage]
    depends_on:
      redis-1: { condition: service_healthy }
      redis-2: { condition: service_healthy }
      redis-3: { condition: service_healthy }
      redis-4: { condition: service_healthy }
      redis-5: { condition: service_healthy }
      redis-6: { condition: service_healthy }

  # Nodes remember each other by address, so the addresses must outlast a restart of all six.
  redis-1:
    <<: *node
    volumes: ["redis-1:/data"]
    networks: { storage: { ipv4_address: 172.29.71.11 } }
  redis-2:
    <<: *node
    volumes: ["redis-2:/data"]
    networks: { storage: { ipv4_address: 172.29.71.12 } }
  redis-3:
    <<: *node
    volumes: ["redis-3:/data"]
    networks: { storage: { ipv4_address: 172.29.71.13 } }
  redis-4:
    <<: *node
    volumes: ["redis-4:/data"]
    networks: { storage: { ipv4_address: 172.29.71.14 } }
  redis-5:
    <<: *node
    volumes: ["redis-5:/data"]
    networks: { storage: { ipv4_address: 172.29.71.15 } }
  redis-6:
    <<: *node
    volumes: ["redis-6:/data"]
    networks: { storage: { ipv4_address: 172.29.71.16 } }

networks:
  storage:
    internal: true
    ipam:
      config:
        - subnet: 172.29.71.0/24
          ip_range: 172.29.71.128/25

volumes:
  redis-1:
  redis-2:
  redis-3:
  redis-4:
  redis-5:
  redis-6:
