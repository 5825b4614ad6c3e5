# Argo CD ignores the conditions of a kind for which it has no health check. Add these to its settings:
#   kubectl -n argocd patch configmap argocd-cm --patch-file examples/gitops/argocd-health.yaml
data:
  resource.customizations.health.larder.dev_CacheRule: &health |
    local status = obj.status or {}
    if status.observedGeneration ~= obj.metadata.generation then
      return {status = "Progressing", message = "Waiting for the Larder operator"}
    end
    local health = {status = "Progressing", message = "Waiting for the Larder operator"}
    for _, condition in ipairs(status.conditions or {}) do
      if condition.type == "Stalled" and condition.status == "True" then
        return {status = "Degraded", message = condition.message}
      elseif condition.type == "Ready" then
        health = {status = condition.status == "True" and "Healthy" or "Progressing", message = condition.message}
      end
    end
    return health
  resource.customizations.health.larder.dev_CacheConfig: *health
  resource.customizations.health.larder.dev_CacheInvalidation: *health
