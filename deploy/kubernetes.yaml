# Build and push the image, put its name and your origin below, and then:
#   kubectl create secret generic swrproxy --from-literal=admin-token="$(openssl rand -hex 24)"
#   kubectl apply -f deploy/kubernetes.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: swrproxy
data:
  config.toml: |
    [server]
    listen = "0.0.0.0:8080"
    access_log = "json"
    shutdown_timeout = "25s"
    # trusted_proxies = ["10.0.0.0/8"]   # your ingress controller's addresses

    [admin]
    listen = "0.0.0.0:8081"              # the token comes from SWRPROXY_ADMIN_TOKEN

    [store]
    url = "memcached://swrproxy-memcached:11211"
    memory = "256MiB"
    disk = "/var/cache/swrproxy"
    disk_size = "10GiB"

    [[route]]
    origin = "http://my-origin:80"
    preset = "site"
    stale_while_revalidate = "30d"       # nobody waits for a page that is stored
    keep_fresh = "600/h"                 # and the pages in use stay young
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: swrproxy
spec:
  replicas: 2
  selector:
    matchLabels: {app: swrproxy}
  template:
    metadata:
      labels: {app: swrproxy}
    spec:
      terminationGracePeriodSeconds: 35 # preStop and shutdown_timeout, with some to spare
      automountServiceAccountToken: false
      enableServiceLinks: false # they would set SWRPROXY_* variables
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: swrproxy
          image: swrproxy:0.4.0
          env:
            - name: SWRPROXY_ADMIN_TOKEN
              valueFrom:
                secretKeyRef: {name: swrproxy, key: admin-token}
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 8081}
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
          lifecycle:
            preStop: # until the Service has stopped sending new connections
              exec:
                command: [sleep, "5"]
          resources:
            requests: {cpu: 250m, memory: 448Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: config, mountPath: /etc/swrproxy, readOnly: true}
            - {name: disk, mountPath: /var/cache/swrproxy}
      volumes:
        - name: config
          configMap: {name: swrproxy}
        - name: disk
          emptyDir: {sizeLimit: 11Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: swrproxy
spec:
  selector: {app: swrproxy}
  ports:
    - {name: http, port: 80, targetPort: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: swrproxy-memcached
spec:
  replicas: 1 # more need a name each in the store's URL, not one Service in front
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: swrproxy-memcached}
  template:
    metadata:
      labels: {app: swrproxy-memcached}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 11211
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: memcached
          image: memcached:1.6-alpine
          args: [-m, "512"]
          ports:
            - {name: memcached, containerPort: 11211}
          resources:
            requests: {cpu: 100m, memory: 640Mi}
            limits: {memory: 640Mi}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
---
apiVersion: v1
kind: Service
metadata:
  name: swrproxy-memcached
spec:
  selector: {app: swrproxy-memcached}
  ports:
    - {name: memcached, port: 11211}
---
# Whoever can write to the store can change what is served.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: swrproxy-memcached
spec:
  podSelector:
    matchLabels: {app: swrproxy-memcached}
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: swrproxy}
