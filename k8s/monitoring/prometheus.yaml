# Written by `tieline deploy`. Changes here are lost when it runs again.
# A whole configuration for a Prometheus in the cluster. For one that you already have, copy the job and the rule file.
rule_files:
  - alerts.yaml
global:
  evaluation_interval: 10s
scrape_configs:
  - job_name: tieline
    scrape_interval: 10s
    # Services rather than pods, so that an area without a pod is still a target, and is seen to be down.
    kubernetes_sd_configs:
      - role: service
        selectors:
          - role: service
            label: app.kubernetes.io/name=tieline,app.kubernetes.io/component in (area,collector)
    relabel_configs:
      - source_labels: [__meta_kubernetes_service_port_name]
        regex: http
        action: keep
      - source_labels: [__meta_kubernetes_namespace]
        target_label: namespace
      - source_labels: [__meta_kubernetes_service_name]
        target_label: instance
      - source_labels: [__meta_kubernetes_service_label_app_kubernetes_io_component]
        target_label: component
