# One job for each cluster: the alerts and the dashboard group by it.
rule_files: [alerts.yml]

scrape_configs:
  - job_name: chunkherd
    scheme: https
    tls_config: { ca_file: /etc/chunkherd/ca.pem }
    authorization: { credentials_file: /etc/chunkherd/viewer.token }
    static_configs:
      - targets:
          - scheduler.example.com:7071
          - worker-1.example.com:7090
          - gateway.example.com:7080
