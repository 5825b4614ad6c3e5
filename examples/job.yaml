# A labelled Job completes as usual: its sidecar ends when its work does.
apiVersion: batch/v1
kind: Job
metadata:
  name: report
spec:
  template:
    metadata:
      labels: {larder.dev/cache: reports}
    spec:
      restartPolicy: Never
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: report
          image: nginxinc/nginx-unprivileged:stable-alpine
          command: [nginx, -v]
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
