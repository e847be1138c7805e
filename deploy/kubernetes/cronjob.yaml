# The nightly update in one pod. It computes only what is new, and needs no operator.
# Set `image` to where you pushed deploy/Dockerfile, and:
#   kubectl create configmap daskrecon-nightly --from-file=job.yaml=configs/cronjob.yaml
#   kubectl apply -f deploy/kubernetes/volume.yaml -f deploy/kubernetes/cronjob.yaml
apiVersion: batch/v1
kind: CronJob
metadata:
  name: daskrecon-nightly
spec:
  schedule: "30 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid  # it can still fire twice; the store's lock refuses the second run
  startingDeadlineSeconds: 21600
  jobTemplate:
    spec:
      backoffLimit: 6  # each retry resumes; their pauses add up to about ten minutes
      podFailurePolicy:
        rules:
          - action: FailJob  # bad input, or a failed check: a retry would not help
            onExitCodes: {operator: In, values: [2, 3]}
      template:
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            fsGroup: 1000
            fsGroupChangePolicy: OnRootMismatch
            seccompProfile: {type: RuntimeDefault}
          # Each starts only if the one before it succeeded, so a broken night is not exported.
          initContainers:
            - &step
              name: job
              image: registry.example.com/daskrecon:0.1.0
              args: [daskrecon, run, /etc/daskrecon/job.yaml]
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
              resources:
                requests: {cpu: "2", memory: 4Gi}
                limits: {memory: 4Gi}
              volumeMounts:
                - {name: data, mountPath: /data}
                - {name: config, mountPath: /etc/daskrecon}
                - {name: tmp, mountPath: /tmp}
            - <<: *step
              name: check
              args: [daskrecon, check, /data/result.zarr]
          containers:
            - <<: *step
              name: export
              args: [daskrecon, export, /data/result.zarr, /data/latest.csv,
                     --layout, forecasts, --origin, latest]
          volumes:
            - {name: data, persistentVolumeClaim: {claimName: daskrecon-data}}
            - {name: config, configMap: {name: daskrecon-nightly}}
            - {name: tmp, emptyDir: {}}
