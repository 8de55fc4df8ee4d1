# Written by `tieline deploy`. Changes here are lost when it runs again.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: simulator
  labels:
    app.kubernetes.io/name: tieline
    app.kubernetes.io/instance: simulator
    app.kubernetes.io/component: simulator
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
      app.kubernetes.io/instance: simulator
  template:
    metadata:
      labels:
        app.kubernetes.io/name: tieline
        app.kubernetes.io/instance: simulator
        app.kubernetes.io/component: simulator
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
      - name: simulator
        command:
        - tieline
        - simulate
        - case118
        - --areas
        - /etc/tieline/bundle/areas.csv
        - --rate
        - '10'
        - --serve
        - --host=0.0.0.0
        - --advertise=simulator
        ports:
        - name: tcp-4712
          containerPort: 4712
          protocol: TCP
        - name: tcp-4713
          containerPort: 4713
          protocol: TCP
        - name: tcp-4714
          containerPort: 4714
          protocol: TCP
        - name: tcp-4715
          containerPort: 4715
          protocol: TCP
        - name: tcp-4716
          containerPort: 4716
          protocol: TCP
        - name: tcp-4717
          containerPort: 4717
          protocol: TCP
        volumeMounts:
        - name: files
          mountPath: /etc/tieline/bundle
          readOnly: true
        readinessProbe:
          tcpSocket:
            port: tcp-4717
          periodSeconds: 5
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
          name: simulator
---
apiVersion: v1
kind: Service
metadata:
  name: simulator
  labels:
    app.kubernetes.io/name: tieline
    app.kubernetes.io/instance: simulator
    app.kubernetes.io/component: simulator
    app.kubernetes.io/managed-by: tieline
spec:
  selector:
    app.kubernetes.io/name: tieline
    app.kubernetes.io/instance: simulator
  ports:
  - name: tcp-4712
    port: 4712
    targetPort: tcp-4712
    protocol: TCP
  - name: tcp-4713
    port: 4713
    targetPort: tcp-4713
    protocol: TCP
  - name: tcp-4714
    port: 4714
    targetPort: tcp-4714
    protocol: TCP
  - name: tcp-4715
    port: 4715
    targetPort: tcp-4715
    protocol: TCP
  - name: tcp-4716
    port: 4716
    targetPort: tcp-4716
    protocol: TCP
  - name: tcp-4717
    port: 4717
    targetPort: tcp-4717
    protocol: TCP
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: simulator
  labels:
    app.kubernetes.io/name: tieline
    app.kubernetes.io/instance: simulator
    app.kubernetes.io/component: simulator
    app.kubernetes.io/managed-by: tieline
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: tieline
      app.kubernetes.io/instance: simulator
  policyTypes:
  - Ingress
  - Egress
  ingress:
  - from:
    - podSelector:
        matchLabels:
          app.kubernetes.io/name: tieline
          app.kubernetes.io/instance: area-1
    ports:
    - port: 4712
      protocol: TCP
  - from:
    - podSelector:
        matchLabels:
          app.kubernetes.io/name: tieline
          app.kubernetes.io/instance: area-2
    ports:
    - port: 4713
      protocol: TCP
  - from:
    - podSelector:
        matchLabels:
          app.kubernetes.io/name: tieline
          app.kubernetes.io/instance: area-3
    ports:
    - port: 4714
      protocol: TCP
  - from:
    - podSelector:
        matchLabels:
          app.kubernetes.io/name: tieline
          app.kubernetes.io/instance: area-4
    ports:
    - port: 4715
      protocol: TCP
  - from:
    - podSelector:
        matchLabels:
          app.kubernetes.io/name: tieline
          app.kubernetes.io/instance: area-5
    ports:
    - port: 4716
      protocol: TCP
  - from:
    - podSelector:
        matchLabels:
          app.kubernetes.io/name: tieline
          app.kubernetes.io/instance: area-6
    ports:
    - port: 4717
      protocol: TCP
