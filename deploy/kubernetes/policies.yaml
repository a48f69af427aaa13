apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: pumphouse
spec:
  minAvailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: pumphouse}
---
# Reading the page needs no login, so only namespaces with this label may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: pumphouse
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: pumphouse}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {pumphouse-access: "true"}
      ports:
        - port: http
