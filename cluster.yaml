# A Ray cluster on your own hosts. Fill in the capitals, then, in this folder:
#
#   ray up cluster.yaml
#   ray submit cluster.yaml search.py -- data/sunspots.csv --budget 5m
#   ray down cluster.yaml
#
# docs/clusters.md has the whole way from bare hosts to the results.
cluster_name: narxsearch

provider:
  type: local
  head_ip: HEAD_ADDRESS
  worker_ips: [WORKER_ADDRESS_1, WORKER_ADDRESS_2]

auth:
  ssh_user: SSH_USER
  # It must open every host. `ray up` copies it to the head, which logs in to the workers.
  ssh_private_key: SSH_KEY_FILE

# On the nodes: on this machine.
file_mounts:
  ~/data: ./narxsearch/data # Your own data folder goes on the right.
  ~/narxsearch-node/narxsearch: ./narxsearch
  ~/narxsearch-node/pyproject.toml: ./pyproject.toml
  ~/narxsearch-node/constraints.txt: ./constraints.txt
rsync_exclude: ["**/__pycache__"]
# From the head to the workers: the cluster's token, and the version of Ray that they must have.
cluster_synced_files: [~/.ray/auth_token, ~/narxsearch-node/head-ray.txt]

head_setup_commands:
  - python3 ~/narxsearch-node/narxsearch/cluster/prepare_node.py --head
worker_setup_commands:
  - python3 ~/narxsearch-node/narxsearch/cluster/prepare_node.py
setup_commands: []

# A node goes by the address at which ssh reached it. Ray's second autoscaler leaves one listed worker out.
# `ray job stop` would kill a search after 3 s, before it has saved its models.
# Ray holds files open for each worker. A host that allows fewer than 65,536 gives as many as it can.
head_start_ray_commands:
  - ray stop --force
  - >-
    ulimit -n 65536 2>/dev/null || ulimit -n hard;
    RAY_enable_autoscaler_v2=0 RAY_USAGE_STATS_REPORT_URL=disabled RAY_JOB_STOP_WAIT_TIME_S=60
    ray start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml
    --node-ip-address=$(echo $SSH_CONNECTION | cut -d' ' -f3) --disable-usage-stats
    --dashboard-host=127.0.0.1

# `ray down` stops only the head. A worker stops by itself once it has had no head for this many seconds.
worker_start_ray_commands:
  - ray stop --force
  - >-
    ulimit -n 65536 2>/dev/null || ulimit -n hard;
    RAY_gcs_rpc_server_reconnect_timeout_s=10
    ray start --address=$RAY_HEAD_IP:6379
    --node-ip-address=$(echo $SSH_CONNECTION | cut -d' ' -f3) --disable-usage-stats
