# Offers a Service to the peered clusters, where pods call it as web.default.svc.clusterset.local.
# Export a Service of the same name in several clusters, and that name leads to the pods of all.
apiVersion: v1
kind: Service
metadata:
  name: web
  namespace: default
spec:
  selector:
    app: web
  ports:
    - name: http
      port: 80
      targetPort: 8080
---
apiVersion: multicluster.x-k8s.io/v1alpha1
kind: ServiceExport
metadata:
  name: web
  namespace: default
