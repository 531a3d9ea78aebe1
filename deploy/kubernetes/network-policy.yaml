# Only Walkernet's pods in this namespace may connect to Walkernet's pods.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: walkernet
  labels:
    app.kubernetes.io/name: walkernet
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: walkernet
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: walkernet
