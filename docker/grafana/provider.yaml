apiVersion: 1
providers:
  - { name: sossdp, type: file, options: { path: /etc/grafana/dashboards } }
