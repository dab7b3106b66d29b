# One solve on a cluster of its own, for KubeRay 1.6 or later: kubectl apply -f cluster/rayjob.yaml
# Build docker/Dockerfile, push it where your cluster pulls from, and name it below. The volume
# claim `sossdp-data` holds the input, and receives the checkpoint and the results.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: sossdp
spec:
  entrypoint: >-
    sossdp solve /data/points.csv -k 10 --address auto --workers 32
    --checkpoint /data/checkpoint --out /data/result
  backoffLimit: 2 # a retry resumes from the checkpoint
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    enableInTreeAutoscaling: true
    authOptions:
      mode: token
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams:
        num-cpus: "0"
        disable-usage-stats: "true"
      template:
        spec:
          securityContext:
            fsGroup: 1000
          containers:
            - name: ray-head
              image: sossdp-ray:0.1.0
              resources:
                requests: { cpu: "2", memory: 8Gi }
                limits: { cpu: "2", memory: 8Gi }
              volumeMounts:
                - { name: data, mountPath: /data }
          volumes:
            - name: data
              persistentVolumeClaim: { claimName: sossdp-data }
    workerGroupSpecs:
      - groupName: workers
        replicas: 1
        minReplicas: 0
        maxReplicas: 8
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: ray-worker
                image: sossdp-ray:0.1.0
                resources:
                  requests: { cpu: "4", memory: 8Gi }
                  limits: { cpu: "4", memory: 8Gi }
