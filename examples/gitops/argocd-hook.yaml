# Put this beside the app's manifests. Argo CD creates it anew after each sync's rollout, and with the health checks
# in argocd-health.yaml the sync succeeds only when no pod can serve the old content.
apiVersion: larder.dev/v1alpha1
kind: CacheInvalidation
metadata:
  # A name, since generateName works with neither kubectl apply nor Kustomize.
  name: after-sync
  annotations:
    argocd.argoproj.io/hook: PostSync
    argocd.argoproj.io/hook-delete-policy: BeforeHookCreation
spec:
  cache: shop
  groups: [catalog]
