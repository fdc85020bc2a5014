apiVersion: apps/v1
kind: Deployment
metadata:
  name: jobmanager
spec:
  replicas: 1
  strategy: { type: Recreate }
  selector:
    matchLabels: { app: jobmanager }
  template:
    metadata:
      labels: { app: jobmanager }
    spec:
      serviceAccountName: flink
      securityContext: { fsGroup: 9999 }
      containers:
        - name: jobmanager
          image: flink:1.20.3-java17
          args: [jobmanager, $(POD_IP)]
          env:
            - name: POD_IP
              valueFrom:
                fieldRef: { fieldPath: status.podIP }
          envFrom:
            - configMapRef: { name: flink }
          ports:
            - containerPort: 8081
          readinessProbe:
            httpGet: { path: /overview, port: 8081 }
          resources:
            requests: { cpu: 500m, memory: 1600Mi }
          volumeMounts:
            - { name: data, mountPath: /data }
      volumes:
        - name: data
          persistentVolumeClaim: { claimName: data }
---
apiVersion: v1
kind: Service
metadata:
  name: jobmanager
spec:
  selector: { app: jobmanager }
  ports:
    - port: 8081
