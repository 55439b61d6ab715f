# evenkeel before three servers, with Prometheus and Grafana. In this folder: docker compose up
name: evenkeel

services:
  evenkeel:
    build:
      context: ..
      dockerfile: docker/Dockerfile
    ports:
      - 127.0.0.1:8080:8080 # traffic
      - 127.0.0.1:9190:9190 # status page
    volumes:
      - ./compose/evenkeel:/etc/evenkeel:ro
      - state:/var/lib/evenkeel
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    stop_grace_period: 35s # above stop_delay plus drain_timeout
    depends_on: [app]

  app:
    image: traefik/whoami:v1.10
    command: ["--port", "8000"]
    deploy:
      replicas: 3

  prometheus:
    image: prom/prometheus:v3.5.0
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - ./compose/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../conf/monitoring/alerts.yml:/etc/prometheus/alerts.yml:ro

  grafana:
    image: grafana/grafana:12.1.0
    ports:
      - 127.0.0.1:3000:3000
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/evenkeel.json
    volumes:
      - ./compose/grafana-datasource.yml:/etc/grafana/provisioning/datasources/evenkeel.yml:ro
      - ./compose/grafana-dashboards.yml:/etc/grafana/provisioning/dashboards/evenkeel.yml:ro
      - ../conf/monitoring/grafana-dashboard.json:/etc/grafana/dashboards/evenkeel.json:ro

volumes:
  state:
