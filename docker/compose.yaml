# A head, two workers, Prometheus and Grafana. Ports are published on this machine's loopback only.
#   export RAY_AUTH_TOKEN=$(openssl rand -hex 32) GRAFANA_PASSWORD=$(openssl rand -hex 12)
#   docker compose -f docker/compose.yaml up --build
name: sossdp

x-ray: &ray
  image: sossdp-ray:0.1.0
  shm_size: 2gb
  init: true
  environment:
    RAY_AUTH_MODE: token
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set it to a long random text}

services:
  head:
    <<: *ray
    build: { context: .., dockerfile: docker/Dockerfile }
    command: >-
      ray start --head --block --port=6379 --num-cpus=0 --dashboard-host=0.0.0.0
      --metrics-export-port=8080 --disable-usage-stats
    ports: ["127.0.0.1:8265:8265"]
    mem_limit: 4g

  worker:
    <<: *ray
    pull_policy: never
    command: ray start --block --address=head:6379 --num-cpus=2 --metrics-export-port=8080
    depends_on: [head]
    restart: on-failure
    mem_limit: 6g # or each Ray takes all the machine's memory for its own
    deploy: { replicas: 2 }

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes: ["./prometheus.yaml:/etc/prometheus/prometheus.yml:ro"]
    secrets: [ray_token]
    mem_limit: 1g

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?set it to a password for the user admin}
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_ANALYTICS_CHECK_FOR_UPDATES: "false"
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/sossdp.yaml:ro
      - ./grafana/sossdp.json:/etc/grafana/dashboards/sossdp.json:ro
    ports: ["127.0.0.1:3000:3000"]
    mem_limit: 512m

secrets:
  ray_token: { environment: RAY_AUTH_TOKEN }
