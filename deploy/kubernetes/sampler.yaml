# What keeps the samplers reachable.
apiVersion: v1
kind: Service
metadata:
  name: lensq-sampler
  labels: {app.kubernetes.io/name: lensq, app.kubernetes.io/component: sampler}
spec:
  selector: {app.kubernetes.io/name: lensq, app.kubernetes.io/component: sampler}
  ports:
    - {name: grpc, port: 50051, targetPort: grpc}
    - {name: http, port: 8080, targetPort: http}
---
# A service of its own, so that an ingress which names it cannot reach the other ports.
apiVersion: v1
kind: Service
metadata:
  name: lensq-public
  labels: {app.kubernetes.io/name: lensq, app.kubernetes.io/component: sampler}
spec:
  selector: {app.kubernetes.io/name: lensq, app.kubernetes.io/component: sampler}
  ports:
    - {name: public, port: 8090, targetPort: public}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: lensq-sampler
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: lensq, app.kubernetes.io/component: sampler}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: lensq-sampler
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: lensq-sampler}
  minReplicas: 2
  # Each one holds connections to Postgres, which allows 100 by default.
  maxReplicas: 6
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: 60}
