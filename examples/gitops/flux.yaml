# The app first, then the invalidation: a new revision in it fires once the rollout is through.
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata:
  name: shop
  namespace: flux-system
spec:
  sourceRef: {kind: GitRepository, name: flux-system}
  path: ./shop
  targetNamespace: shop
  interval: 10m
  prune: true
  wait: true
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata:
  name: shop-invalidation
  namespace: flux-system
spec:
  dependsOn:
    - name: shop
  sourceRef: {kind: GitRepository, name: flux-system}
  # A folder with a CacheInvalidation, as in examples/invalidation.yaml. Change its revision with each release.
  path: ./shop-invalidation
  targetNamespace: shop
  interval: 10m
  prune: true
  # Flux reads Larder's conditions as they are, so this is Ready when no pod can serve the old content.
  wait: true
  timeout: 5m
