apiVersion: larder.dev/v1alpha1
kind: CacheInvalidation
metadata:
  name: kettle
spec:
  cache: shop
  # Change this to fire again.
  revision: "1"
  tags: ["product:kettle"]
