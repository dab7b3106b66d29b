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
  # Every pod and container has the settings that the `restricted` Pod Security level demands.
  submitterPodTemplate:
    spec:
      restartPolicy: Never
      securityContext: &pod-security
        runAsNonRoot: true
        runAsUser: 1000
        fsGroup: 1000
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: ray-job-submitter
          image: sossdp-ray:0.1.0
          securityContext: &container-security
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          resources:
            requests: { cpu: 500m, memory: 200Mi }
            limits: { cpu: "1", memory: 1Gi }
  rayClusterSpec:
    rayVersion: "2.61.0"
    enableInTreeAutoscaling: true
    autoscalerOptions:
      securityContext: *container-security
    authOptions:
      mode: token
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams:
        num-cpus: "0"
        memory: "3000000000" # the driver needs the rest
        object-store-memory: "2000000000"
        disable-usage-stats: "true"
      template:
        spec:
          securityContext: *pod-security
          containers:
            - name: ray-head
              image: sossdp-ray:0.1.0
              securityContext: *container-security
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
        # KubeRay would report the pod's whole limit as free, with no room for the object store.
        rayStartParams:
          memory: "5500000000"
          object-store-memory: "2000000000"
        template:
          spec:
            securityContext: *pod-security
            containers:
              - name: ray-worker
                image: sossdp-ray:0.1.0
                securityContext: *container-security
                resources:
                  requests: { cpu: "4", memory: 8Gi }
                  limits: { cpu: "4", memory: 8Gi }
