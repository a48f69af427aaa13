# It reaches either daemon. The page finds the active one by itself.
apiVersion: v1
kind: Service
metadata:
  name: pumphouse
spec:
  # The page is wanted most when the broker is down, which is when no daemon is ready.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: pumphouse}
  ports:
    - {name: http, port: 80, targetPort: http}
