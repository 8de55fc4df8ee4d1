# Written by `tieline deploy`. Changes here are lost when it runs again.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: area-5
  labels:
    app.kubernetes.io/name: tieline
    app.kubernetes.io/instance: area-5
    app.kubernetes.io/component: area
    app.kubernetes.io/managed-by: tieline
spec:
  serviceName: area-5
  podManagementPolicy: Parallel
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: tieline
      app.kubernetes.io/instance: area-5
  template:
    metadata:
      labels:
        app.kubernetes.io/name: tieline
        app.kubernetes.io/instance: area-5
        app.kubernetes.io/component: area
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
      topologySpreadConstraints:
      - maxSkew: 1
        topologyKey: kubernetes.io/hostname
        whenUnsatisfiable: ScheduleAnyway
        labelSelector:
          matchLabels:
            app.kubernetes.io/name: tieline
            app.kubernetes.io/component: area
      containers:
      - name: area
        command:
        - tieline-node
        - run
        - /etc/tieline/bundle
        env:
        - name: TIELINE_LISTEN
          value: tcp://0.0.0.0:15601
        - name: TIELINE_NEIGHBOURS
          value: '{"1": "tcp://area-1:15601", "4": "tcp://area-4:15601", "6": "tcp://area-6:15601"}'
        - name: TIELINE_KEY_FILE
          value: /etc/tieline/key/secret.key
        - name: TIELINE_PUBLISH
          value: tcp://0.0.0.0:15602
        - name: TIELINE_HTTP
          value: 0.0.0.0:8080
        - name: TIELINE_STORE
          value: /var/lib/tieline/store.sqlite
        ports:
        - name: link
          containerPort: 15601
          protocol: TCP
        - name: publish
          containerPort: 15602
          protocol: TCP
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
        - name: store
          mountPath: /var/lib/tieline
        startupProbe:
          httpGet:
            path: /readyz
            port: http
          timeoutSeconds: 5
          periodSeconds: 1
          failureThreshold: 300
        readinessProbe:
          httpGet:
            path: /readyz?estimating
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
            cpu: 60m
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
          name: area-5
      - name: key
        secret:
          secretName: area-5
          defaultMode: 288
  volumeClaimTemplates:
  - metadata:
      name: store
    spec:
      accessModes:
      - ReadWriteOnce
      resources:
        requests:
          storage: 2Gi
---
apiVersion: v1
kind: Service
metadata:
  name: area-5
  labels:
    app.kubernetes.io/name: tieline
    app.kubernetes.io/instance: area-5
    app.kubernetes.io/component: area
    app.kubernetes.io/managed-by: tieline
spec:
  selector:
    app.kubernetes.io/name: tieline
    app.kubernetes.io/instance: area-5
  publishNotReadyAddresses: true
  ports:
  - name: link
    port: 15601
    targetPort: link
    protocol: TCP
  - name: publish
    port: 15602
    targetPort: publish
    protocol: TCP
  - name: http
    port: 8080
    targetPort: http
    protocol: TCP
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: area-5
  labels:
    app.kubernetes.io/name: tieline
    app.kubernetes.io/instance: area-5
    app.kubernetes.io/component: area
    app.kubernetes.io/managed-by: tieline
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: tieline
      app.kubernetes.io/instance: area-5
  policyTypes:
  - Ingress
  - Egress
  ingress:
  - from:
    - podSelector:
        matchLabels:
          app.kubernetes.io/name: tieline
          app.kubernetes.io/instance: area-1
    - podSelector:
        matchLabels:
          app.kubernetes.io/name: tieline
          app.kubernetes.io/instance: area-4
    - podSelector:
        matchLabels:
          app.kubernetes.io/name: tieline
          app.kubernetes.io/instance: area-6
    ports:
    - port: 15601
      protocol: TCP
  - from:
    - podSelector:
        matchLabels:
          app.kubernetes.io/name: tieline
          app.kubernetes.io/instance: collector
    ports:
    - port: 15602
      protocol: TCP
  egress:
  - to:
    - podSelector:
        matchLabels:
          app.kubernetes.io/name: tieline
          app.kubernetes.io/instance: area-1
    - podSelector:
        matchLabels:
          app.kubernetes.io/name: tieline
          app.kubernetes.io/instance: area-4
    - podSelector:
        matchLabels:
          app.kubernetes.io/name: tieline
          app.kubernetes.io/instance: area-6
    ports:
    - port: 15601
      protocol: TCP
  - to:
    - podSelector:
        matchLabels:
          app.kubernetes.io/name: tieline
          app.kubernetes.io/instance: simulator
    ports:
    - port: 4716
      protocol: TCP
  - ports:
    - port: 53
      protocol: UDP
    - port: 53
      protocol: TCP
