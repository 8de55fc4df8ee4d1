# Written by `tieline deploy`. Changes here are lost when it runs again.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: collector
  labels:
    app.kubernetes.io/name: tieline
    app.kubernetes.io/instance: collector
    app.kubernetes.io/component: collector
    app.kubernetes.io/managed-by: tieline
spec:
  strategy:
    type: RollingUpdate
    rollingUpdate:
      maxSurge: 0
      maxUnavailable: 1
  revisionHistoryLimit: 0
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: tieline
      app.kubernetes.io/instance: collector
  template:
    metadata:
      labels:
        app.kubernetes.io/name: tieline
        app.kubernetes.io/instance: collector
        app.kubernetes.io/component: collector
        app.kubernetes.io/managed-by: tieline
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
      - name: collector
        command:
        - tieline
        - watch
        - /etc/tieline/bundle
        - --host=0.0.0.0
        - --port=8080
        - --key=/etc/tieline/key/secret.key
        env:
        - name: TIELINE_WATCH_ADVERTISE
          value: collector
        ports:
        - name: http
          containerPort: 8080
          protocol: TCP
        volumeMounts:
        - name: files
          mountPath: /etc/tieline/bundle
          readOnly: true
        - name: key
          mountPath: /etc/tieline/key
          readOnly: true
        startupProbe:
          httpGet:
            path: /healthz
            port: http
          timeoutSeconds: 5
          periodSeconds: 1
          failureThreshold: 300
        readinessProbe:
          httpGet:
            path: /healthz
            port: http
          timeoutSeconds: 5
          periodSeconds: 2
          failureThreshold: 5
        livenessProbe:
          httpGet:
            path: /healthz
            port: http
          timeoutSeconds: 5
          periodSeconds: 10
        image: tieline:0.1.0
        resources:
          requests:
            cpu: 70m
            memory: 208Mi
          limits:
            memory: 832Mi
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop:
            - ALL
        terminationMessagePolicy: FallbackToLogsOnError
      volumes:
      - name: files
        configMap:
          name: collector
          items:
          - key: area-1.bundle.pb
            path: area-1/bundle.pb
          - key: area-1.node.json
            path: area-1/node.json
          - key: area-2.bundle.pb
            path: area-2/bundle.pb
          - key: area-2.node.json
            path: area-2/node.json
          - key: area-3.bundle.pb
            path: area-3/bundle.pb
          - key: area-3.node.json
            path: area-3/node.json
          - key: area-4.bundle.pb
            path: area-4/bundle.pb
          - key: area-4.node.json
            path: area-4/node.json
          - key: area-5.bundle.pb
            path: area-5/bundle.pb
          - key: area-5.node.json
            path: area-5/node.json
          - key: area-6.bundle.pb
            path: area-6/bundle.pb
          - key: area-6.node.json
            path: area-6/node.json
      - name: key
        secret:
          secretName: collector
          defaultMode: 288
---
apiVersion: v1
kind: Service
metadata:
  name: collector
  labels:
    app.kubernetes.io/name: tieline
    app.kubernetes.io/instance: collector
    app.kubernetes.io/component: collector
    app.kubernetes.io/managed-by: tieline
spec:
  selector:
    app.kubernetes.io/name: tieline
    app.kubernetes.io/instance: collector
  ports:
  - name: http
    port: 8080
    targetPort: http
    protocol: TCP
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: collector
  labels:
    app.kubernetes.io/name: tieline
    app.kubernetes.io/instance: collector
    app.kubernetes.io/component: collector
    app.kubernetes.io/managed-by: tieline
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: tieline
      app.kubernetes.io/instance: collector
  policyTypes:
  - Ingress
  - Egress
  egress:
  - to:
    - podSelector:
        matchLabels:
          app.kubernetes.io/name: tieline
          app.kubernetes.io/instance: area-1
    - podSelector:
        matchLabels:
          app.kubernetes.io/name: tieline
          app.kubernetes.io/instance: area-2
    - podSelector:
        matchLabels:
          app.kubernetes.io/name: tieline
          app.kubernetes.io/instance: area-3
    - podSelector:
        matchLabels:
          app.kubernetes.io/name: tieline
          app.kubernetes.io/instance: area-4
    - podSelector:
        matchLabels:
          app.kubernetes.io/name: tieline
          app.kubernetes.io/instance: area-5
    - podSelector:
        matchLabels:
          app.kubernetes.io/name: tieline
          app.kubernetes.io/instance: area-6
    ports:
    - port: 15602
      protocol: TCP
  - ports:
    - port: 53
      protocol: UDP
    - port: 53
      protocol: TCP
