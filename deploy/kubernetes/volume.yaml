# The tables and the result store. The pods of a DaskJob mount it from several nodes at once.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: daskrecon-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 100Gi}
