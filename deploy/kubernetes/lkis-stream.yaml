# The learner publishes models on a topic, so the pods share no disk. For model files, see docs/deployment.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: lkis-stream
data:
  serve.yaml: |
    kafka:
      bootstrap_servers: kafka:9092
    topics:
      input: measurements
      models: lkis.models  # naming it makes the daemons take their models from there
    metrics: {host: 0.0.0.0, port: 9464}
    console:
      host: 0.0.0.0
      port: 9465
      token_file: /run/console/token
      index: /var/cache/lkis-stream/index.sqlite
      url: http://127.0.0.1:9465  # for links in messages: that of a port-forward, or your Ingress
    log: {format: json}
    streams:
      limit: 100000  # what the memory limit below has room for
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: lkis-stream
  labels: {app.kubernetes.io/name: lkis-stream}
spec:
  # Replicas share the input's partitions. More replicas than partitions stand by.
  replicas: 2
  # An older daemon cannot read a newer one's state, so two versions must never share the group.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: lkis-stream}
  template:
    metadata:
      labels: {app.kubernetes.io/name: lkis-stream}
    spec:
      # The daemon gives itself 25 s to commit and leave its group.
      terminationGracePeriodSeconds: 40
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: daemon
          image: lkis-stream:0.1.0  # built from deploy/Dockerfile; put your registry's name in front
          args: [serve, --config, /etc/lkis-stream/serve.yaml]
          envFrom:
            # For LKIS_KAFKA__SASL__PASSWORD and the like.
            - secretRef: {name: lkis-stream, optional: true}
          ports:
            - {name: metrics, containerPort: 9464}
          # Covers only the imports, until the port opens. After that /healthz stays well for as long as it compiles.
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 24
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
          # One replica may hold every stream. The request is what 100,000 take in docs/performance.md, and the limit
          # half as much again. With a `streams.limit` of 1,000, 384Mi and 768Mi will do.
          resources:
            requests: {cpu: 250m, memory: 2560Mi}
            limits: {cpu: "2", memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/lkis-stream, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: lkis-stream}}
        - {name: scratch, emptyDir: {sizeLimit: 128Mi}}  # Numba's compiled code
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: lkis-stream-learner
  labels: {app.kubernetes.io/name: lkis-stream-learner}
spec:
  # One is enough, and a second during a rollout does no harm. The daemons' metrics show whether it is alive.
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: lkis-stream-learner}
  template:
    metadata:
      labels: {app.kubernetes.io/name: lkis-stream-learner}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: learner
          image: lkis-stream:0.1.0
          args: [learn, --config, /etc/lkis-stream/serve.yaml]
          envFrom:
            - secretRef: {name: lkis-stream, optional: true}
          resources:
            requests: {cpu: 250m, memory: 768Mi}
            limits: {cpu: "1", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/lkis-stream, readOnly: true}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: lkis-stream}}
        - {name: scratch, emptyDir: {sizeLimit: 128Mi}}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: lkis-stream-console
  labels: {app.kubernetes.io/name: lkis-stream-console}
spec:
  # One shows all daemons. Of several, as during a rollout, only one sends messages.
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: lkis-stream-console}
  template:
    metadata:
      labels: {app.kubernetes.io/name: lkis-stream-console}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: console
          image: lkis-stream:0.1.0
          args: [console, --config, /etc/lkis-stream/serve.yaml]
          envFrom:
            - secretRef: {name: lkis-stream, optional: true}
            # For LKIS_NOTIFY__URLS and LKIS_NOTIFY__ALERTMANAGER, which no other pod needs.
            - secretRef: {name: lkis-stream-notify, optional: true}
          ports:
            - {name: console, containerPort: 9465}
          startupProbe:
            httpGet: {path: /healthz, port: console}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 24
          livenessProbe:
            httpGet: {path: /healthz, port: console}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 512Mi}
            limits: {cpu: "1", memory: 1536Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/lkis-stream, readOnly: true}
            - {name: token, mountPath: /run/console, readOnly: true}
            - {name: index, mountPath: /var/cache/lkis-stream}
            - {name: scratch, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: lkis-stream}}
        # The pod waits until you have made this Secret, with the key `token`.
        - {name: token, secret: {secretName: lkis-stream-console, defaultMode: 0440}}
        # A new pod builds it again from the topics. Use a claim to keep incidents for longer than those do.
        - {name: index, emptyDir: {sizeLimit: 4Gi}}
        - {name: scratch, emptyDir: {sizeLimit: 512Mi}}
---
apiVersion: v1
kind: Service
metadata:
  name: lkis-stream-console
  labels: {app.kubernetes.io/name: lkis-stream-console}
spec:
  selector: {app.kubernetes.io/name: lkis-stream-console}
  ports:
    - {name: console, port: 9465, targetPort: console}
---
# Headless, and with unready pods too: Prometheus must scrape each replica, most of all one in trouble.
apiVersion: v1
kind: Service
metadata:
  name: lkis-stream
  labels: {app.kubernetes.io/name: lkis-stream}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: lkis-stream}
  ports:
    - {name: metrics, port: 9464, targetPort: metrics}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: lkis-stream
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app.kubernetes.io/name: lkis-stream}
