apiVersion: apps/v1
kind: Deployment
metadata:
  name: evenkeel
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: evenkeel
  strategy:
    rollingUpdate:
      maxUnavailable: 0
      maxSurge: 1
  template:
    metadata:
      labels:
        app.kubernetes.io/name: evenkeel
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9190"
    spec:
      # Above stop_delay plus drain_timeout.
      terminationGracePeriodSeconds: 45
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: evenkeel
      containers:
        - name: evenkeel
          image: evenkeel:0.1.0 # built from docker/Dockerfile; name your own copy here
          args: [run, --config, /etc/evenkeel/evenkeel.toml]
          ports:
            - name: http
              containerPort: 8080
            - name: admin
              containerPort: 9190
          readinessProbe:
            httpGet:
              path: /readyz
              port: admin
            periodSeconds: 2
          livenessProbe:
            httpGet:
              path: /healthz
              port: admin
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests:
              cpu: 500m
              memory: 128Mi
            limits:
              memory: 512Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: configuration
              mountPath: /etc/evenkeel
              readOnly: true
            - name: state
              mountPath: /var/lib/evenkeel
      volumes:
        - name: configuration
          configMap:
            name: evenkeel
        - name: state
          emptyDir: {}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: evenkeel
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: evenkeel
