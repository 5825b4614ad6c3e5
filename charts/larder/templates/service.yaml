apiVersion: v1
kind: Service
metadata:
  {{- include "larder.metadata" . | nindent 2 }}
spec:
  selector:
    {{- include "larder.selector" . | nindent 4 }}
  ports:
    - {name: webhook, port: 443, targetPort: webhook, appProtocol: https}
    - {name: stream, port: 9444, targetPort: stream, appProtocol: tls}
