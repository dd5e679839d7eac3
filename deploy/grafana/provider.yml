apiVersion: 1
providers:
  - {name: coopgrid, type: file, options: {path: /etc/grafana/dashboards}}
