# Written by `tieline deploy`. Changes here are lost when it runs again.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: tieline-areas
  labels:
    app.kubernetes.io/name: tieline
    app.kubernetes.io/managed-by: tieline
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: tieline
      app.kubernetes.io/component: area
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: tieline-prometheus
  labels:
    app.kubernetes.io/name: tieline
    app.kubernetes.io/managed-by: tieline
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: tieline
      app.kubernetes.io/managed-by: tieline
  policyTypes:
  - Ingress
  ingress:
  - from:
    - namespaceSelector:
        matchLabels:
          kubernetes.io/metadata.name: monitoring
      podSelector:
        matchLabels:
          app.kubernetes.io/name: prometheus
    ports:
    - port: 8080
      protocol: TCP
