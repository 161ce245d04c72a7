# One list, so that the three can share their settings by anchors.
apiVersion: v1
kind: List
items:
  - apiVersion: apps/v1
    kind: Deployment
    metadata:
      name: lensq-agent
      labels: &agent {app.kubernetes.io/name: lensq, app.kubernetes.io/component: agent}
    spec:
      replicas: 1
      selector:
        matchLabels: *agent
      template:
        metadata:
          labels: *agent
        spec:
          <<: &pod
            # The sampler's pause before it stops, then LENSQ_STOP_TIMEOUT, which is 15 seconds.
            terminationGracePeriodSeconds: 30
            automountServiceAccountToken: false
            # They would arrive as LENSQ_* variables, which are settings.
            enableServiceLinks: false
            securityContext:
              runAsNonRoot: true
              runAsUser: 10001
              runAsGroup: 10001
              seccompProfile: {type: RuntimeDefault}
            volumes:
              - {name: tmp, emptyDir: {}}
          containers:
            - <<: &container
                name: lensq
                image: lensq
                envFrom:
                  - configMapRef: {name: lensq}
                securityContext:
                  readOnlyRootFilesystem: true
                  allowPrivilegeEscalation: false
                  capabilities: {drop: [ALL]}
                volumeMounts:
                  - {name: tmp, mountPath: /tmp}
                startupProbe:
                  httpGet: {path: /healthz, port: http}
                  periodSeconds: 2
                  timeoutSeconds: 5
                  failureThreshold: 60
                livenessProbe:
                  httpGet: {path: /healthz, port: http}
                  timeoutSeconds: 5
                readinessProbe:
                  httpGet: {path: /readyz, port: http}
                  periodSeconds: 5
                  timeoutSeconds: 5
              args: [agent, --http, "0.0.0.0:8081"]
              ports:
                - {name: http, containerPort: 8081}
              env:
                - &password
                  name: PGPASSWORD
                  valueFrom:
                    secretKeyRef: {name: lensq, key: PGPASSWORD}
                - &read-token
                  name: LENSQ_READ_TOKEN
                  valueFrom:
                    secretKeyRef: {name: lensq, key: LENSQ_READ_TOKEN}
                - name: LENSQ_KAFKA_PASSWORD
                  valueFrom:
                    secretKeyRef: {name: lensq, key: LENSQ_KAFKA_PASSWORD, optional: true}
                - name: LENSQ_REGISTRY_PASSWORD
                  valueFrom:
                    secretKeyRef: {name: lensq, key: LENSQ_REGISTRY_PASSWORD, optional: true}
              resources:
                requests: {cpu: 500m, memory: 1Gi}
                limits: {memory: 2Gi}

  - apiVersion: apps/v1
    kind: Deployment
    metadata:
      name: lensq-refitter
      labels: &refitter {app.kubernetes.io/name: lensq, app.kubernetes.io/component: refitter}
    spec:
      replicas: 1
      # A second one would only repeat the work of the first.
      strategy: {type: Recreate}
      selector:
        matchLabels: *refitter
      template:
        metadata:
          labels: *refitter
        spec:
          <<: *pod
          containers:
            - <<: *container
              args: [refitter, --http, "0.0.0.0:8082"]
              ports:
                - {name: http, containerPort: 8082}
              env: [*password, *read-token]
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 4Gi}

  - apiVersion: apps/v1
    kind: Deployment
    metadata:
      name: lensq-sampler
      labels: &sampler {app.kubernetes.io/name: lensq, app.kubernetes.io/component: sampler}
    spec:
      # The autoscaler sets the replicas.
      strategy:
        rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
      selector:
        matchLabels: *sampler
      template:
        metadata:
          labels: *sampler
        spec:
          <<: *pod
          topologySpreadConstraints:
            - maxSkew: 1
              topologyKey: kubernetes.io/hostname
              whenUnsatisfiable: ScheduleAnyway
              labelSelector:
                matchLabels: *sampler
          containers:
            - <<: *container
              args: [sampler, --listen, "0.0.0.0:50051", --http, "0.0.0.0:8080", --public, "0.0.0.0:8090"]
              ports:
                - {name: grpc, containerPort: 50051}
                - {name: http, containerPort: 8080}
                - {name: public, containerPort: 8090}
              env:
                - *password
                - *read-token
                - name: LENSQ_WRITE_TOKEN
                  valueFrom:
                    secretKeyRef: {name: lensq, key: LENSQ_WRITE_TOKEN}
                - name: LENSQ_ADMIN_TOKEN
                  valueFrom:
                    secretKeyRef: {name: lensq, key: LENSQ_ADMIN_TOKEN, optional: true}
                - name: LENSQ_SIGNING_KEY
                  valueFrom:
                    secretKeyRef: {name: lensq, key: LENSQ_SIGNING_KEY, optional: true}
                - name: LENSQ_PREVIOUS_SIGNING_KEY
                  valueFrom:
                    secretKeyRef: {name: lensq, key: LENSQ_PREVIOUS_SIGNING_KEY, optional: true}
              lifecycle:
                # New calls still arrive until every node has heard that this pod is leaving.
                preStop:
                  exec: {command: [sleep, "5"]}
              resources:
                requests: {cpu: "1", memory: 1Gi}
                limits: {memory: 2Gi}
