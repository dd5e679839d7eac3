# The daemon, Prometheus and Grafana. The broker is the site file's. See docs/operations.md.
# All three share the host's network and listen on its loopback, as they would under systemd.
name: coopgrid

x-service: &service
  network_mode: host
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging: {driver: local}  # rotates, unlike the default

services:
  coopgrid:
    <<: *service
    build: ..
    command: [run, /etc/coopgrid/site.toml, --state, /var/lib/coopgrid]
    init: true
    read_only: true
    tmpfs: [/tmp]
    stop_grace_period: 45s  # time to release the devices
    env_file:
      - {path: "${COOPGRID_SITE:?set it to the folder that holds site.toml}/environment", required: false}
    volumes:
      - ${COOPGRID_SITE}:/etc/coopgrid:ro
      - state:/var/lib/coopgrid

  prometheus:
    <<: *service
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=127.0.0.1:9090
    volumes:
      - ./prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    <<: *service
    image: grafana/grafana:12.1.0
    environment:
      GF_SERVER_HTTP_ADDR: 127.0.0.1
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/coopgrid.yml:ro
      - ./grafana/provider.yml:/etc/grafana/provisioning/dashboards/coopgrid.yml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/coopgrid.json:ro
      - grafana:/var/lib/grafana

volumes:
  state:
  prometheus:
  grafana:
