# Proxies in front of Redis servers and Sentinels that you already run. Push the image of deploy/Dockerfile to
# where the cluster can pull it, set `image` and the config below, and then:
#
#   kubectl create secret generic keyferry --from-file=redis-password
#   kubectl apply -f deploy/kubernetes/keyferry.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: keyferry
data:
  keyferry.conf: |
    mode: multi
    http-addr: :8080
    sentinel-addr: sentinel-0.sentinel:26379
    sentinel-addr: sentinel-1.sentinel:26379
    sentinel-addr: sentinel-2.sentinel:26379
    bucket-name: bucket-1
    bucket-name: bucket-2
    redis-password-file: redis-password
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: keyferry
spec:
  replicas: 2
  strategy:
    rollingUpdate:
      maxUnavailable: 0
  selector:
    matchLabels:
      app.kubernetes.io/name: keyferry
  template:
    metadata:
      labels:
        app.kubernetes.io/name: keyferry
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8080"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # The preStop pause and shutdown-timeout, with time to spare.
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        fsGroup: 1000
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: keyferry
      containers:
        - name: keyferry
          image: keyferry:0.1.0
          env:
            # As a variable, so that `kubectl exec deploy/keyferry -- keyferry check` finds it too.
            - name: KEYFERRY_CONFIG
              value: /etc/keyferry/keyferry.conf
          ports:
            - name: redis
              containerPort: 36379
            - name: http
              containerPort: 8080
          livenessProbe:
            httpGet:
              path: /healthz
              port: http
            timeoutSeconds: 5
            failureThreshold: 6
          # Patient enough to outlast a failover, which every proxy sees at the same moment.
          readinessProbe:
            httpGet:
              path: /readyz
              port: http
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 6
          lifecycle:
            # New connections keep coming until every node has heard that the pod is going.
            preStop:
              exec:
                command: [sleep, "5"]
          resources:
            requests:
              cpu: 500m
              memory: 256Mi
            limits:
              memory: 1Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: config
              mountPath: /etc/keyferry
              readOnly: true
      volumes:
        - name: config
          projected:
            defaultMode: 288 # 0440
            sources:
              - configMap:
                  name: keyferry
              - secret:
                  name: keyferry
---
apiVersion: v1
kind: Service
metadata:
  name: keyferry
spec:
  selector:
    app.kubernetes.io/name: keyferry
  ports:
    - name: redis
      port: 6379
      targetPort: redis
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: keyferry
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: keyferry
