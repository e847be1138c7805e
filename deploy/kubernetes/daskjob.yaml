# One run on a cluster of its own, which the Dask operator creates and then removes.
# Set `image` to where you pushed deploy/Dockerfile, put the tables on the volume, and:
#   kubectl create configmap daskrecon-backtest --from-file=job.yaml=configs/daskjob.yaml
#   kubectl apply -f deploy/kubernetes/volume.yaml -f deploy/kubernetes/daskjob.yaml
#   kubectl logs -f daskrecon-backtest-runner
# To resume, delete the DaskJob and apply it again.
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: daskrecon-backtest
spec:
  job:
    spec:
      restartPolicy: Never
      securityContext: &pod-security
        runAsNonRoot: true
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch  # or each pod would first walk the whole store
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: job
          image: &image registry.example.com/daskrecon:0.1.0
          args: [daskrecon, run, /etc/daskrecon/job.yaml]
          securityContext: &container-security
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          resources: &resources
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: config, mountPath: /etc/daskrecon}
      volumes:
        - &data {name: data, persistentVolumeClaim: {claimName: daskrecon-data}}
        - {name: config, configMap: {name: daskrecon-backtest}}
  cluster:
    spec:
      worker:
        replicas: 8
        spec:
          securityContext: *pod-security
          containers:
            - name: worker
              image: *image
              # Keep --memory-limit at the pod's limit. Without it, Dask divides that limit by the
              # node's cores, and kills the worker whenever it passes its small share.
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 2GiB]
              securityContext: *container-security
              resources: *resources
              volumeMounts:
                - {name: data, mountPath: /data}
          volumes: [*data]
      scheduler:
        spec:
          securityContext: *pod-security
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler]
              securityContext: *container-security
              resources: *resources
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
                periodSeconds: 5
                timeoutSeconds: 60
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: daskrecon-backtest
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
