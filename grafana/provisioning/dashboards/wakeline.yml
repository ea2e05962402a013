apiVersion: 1
providers:
  - name: wakeline
    options:
      path: /etc/grafana/dashboards
