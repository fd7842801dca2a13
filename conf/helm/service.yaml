# Step 2 of 2: point the keystone-api Service at the gateway. Add this file only after every pod has
# the sidecar from values.yaml, because a pod without it would refuse the connections.
network:
  api:
    target_port: 5001
