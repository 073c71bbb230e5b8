# Two instances of one group. Their state is in Kafka, so they need no persistent volume.
# docs/deployment.md shows how to create the secrets volstream-tls and volstream-tokens.
apiVersion: v1
kind: ConfigMap
metadata:
  name: volstream
data:
  volstream.toml: |
    kafka = "kafka:9092"
    topic = "returns"
    workers = 1
    tls_cert_file = "/etc/volstream/tls/tls.crt"
    tls_key_file = "/etc/volstream/tls/tls.key"
    tls_peer_ca_file = "/etc/volstream/tls/ca.crt"
    tls_peer_name = "volstream"
    read_tokens_file = "/etc/volstream/tokens/read"
    admin_tokens_file = "/etc/volstream/tokens/admin"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: volstream
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: volstream}
  template:
    metadata:
      labels: {app.kubernetes.io/name: volstream}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: volstream
          image: volstream:0.2.0
          env:
            - name: POD_IP
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
            - {name: VOLSTREAM_ADVERTISE, value: "$(POD_IP):50051"}
            - {name: VOLSTREAM_GRPC, value: "[::]:50051"}
            - {name: VOLSTREAM_HTTP, value: "[::]:9464"}
            - {name: VOLSTREAM_CONFIG, value: /etc/volstream/settings/volstream.toml}
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: http, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: http, scheme: HTTPS}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http, scheme: HTTPS}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http, scheme: HTTPS}
            periodSeconds: 5
            timeoutSeconds: 3
          lifecycle:
            # Lets the service stop sending calls before SIGTERM arrives.
            preStop:
              exec: {command: [sleep, "5"]}
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/volstream/settings, readOnly: true}
            - {name: tls, mountPath: /etc/volstream/tls, readOnly: true}
            - {name: tokens, mountPath: /etc/volstream/tokens, readOnly: true}
            - {name: cache, mountPath: /var/lib/volstream}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: settings, configMap: {name: volstream}}
        - {name: tls, secret: {secretName: volstream-tls}}
        - {name: tokens, secret: {secretName: volstream-tokens}}
        - {name: cache, emptyDir: {sizeLimit: 1Gi}}
        - {name: tmp, emptyDir: {sizeLimit: 64Mi}}
---
apiVersion: v1
kind: Service
metadata:
  name: volstream
spec:
  selector: {app.kubernetes.io/name: volstream}
  ports:
    - {name: grpc, port: 50051, targetPort: grpc}
    - {name: http, port: 9464, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: volstream
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: volstream}
