apiVersion: v2
name: larder
description: An HTTP cache beside every labelled pod, with invalidation that a pipeline can wait for
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.29.0-0"
keywords: [cache, http, operator, sidecar]
