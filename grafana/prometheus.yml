global:
  scrape_interval: 15s
rule_files:
  - alerts.yml
scrape_configs:
  - job_name: wakeline
    static_configs:
      - targets: ["wakeline:7420"]
