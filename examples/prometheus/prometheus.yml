# Scrapes one replica that was started with STRATHON_AUTH_METRICS_PORT=9464, and evaluates the alert rules.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # alerts.yml refers to this job by its name. List every replica, and not a load balancer in front of them.
  - job_name: strathon-auth
    static_configs:
      - targets: ["localhost:9464"]
