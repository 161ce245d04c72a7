# The three services, against your own Kafka and Postgres. docs/tasks/deployment.md shows an overlay.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - deployments.yaml
  - sampler.yaml
configMapGenerator:
  - name: lensq
    literals:
      # The password stays out of the URL: it is PGPASSWORD in the secret.
      - LENSQ_DB=postgresql://lensq@postgres:5432/lensq
      - LENSQ_KAFKA=kafka:9092
      - LENSQ_TOPIC=ratings
      - LENSQ_LOG_FORMAT=json
