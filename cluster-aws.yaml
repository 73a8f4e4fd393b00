# UNTESTED: this file passes Ray's schema, but has never been run on AWS or with a real GPU.
#
# A head, up to eight CPU workers and two GPU workers, started as a search asks for them and stopped when idle.
# It needs `pip install boto3` and AWS credentials here, and it costs money until `ray down cluster-aws.yaml`.
cluster_name: narxsearch-aws

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

max_workers: 10
idle_timeout_minutes: 5
head_node_type: head

# IMAGE_ID is an Ubuntu image in your region whose python3 is 3.11 or newer, with python3-venv and NVIDIA's driver.
# Every node takes the same one, since Ray needs one Python version throughout.
available_node_types:
  head:
    resources: {CPU: 2} # Of four: the rest is for the search's driver and MLflow.
    node_config:
      InstanceType: m7i.xlarge
      ImageId: &image IMAGE_ID
      BlockDeviceMappings: &disk
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 100, VolumeType: gp3}}
  cpu:
    min_workers: 0
    max_workers: 8
    resources: {CPU: 32}
    node_config: {InstanceType: c7a.8xlarge, ImageId: *image, BlockDeviceMappings: *disk}
  gpu:
    min_workers: 0
    max_workers: 2
    resources: {CPU: 4, GPU: 1}
    node_config: {InstanceType: g5.xlarge, ImageId: *image, BlockDeviceMappings: *disk}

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
  - python -c "import boto3" || python -m pip install boto3
worker_setup_commands:
  - python3 ~/narxsearch-node/narxsearch/cluster/prepare_node.py
setup_commands: []

head_start_ray_commands:
  - ray stop --force
  - >-
    RAY_USAGE_STATS_REPORT_URL=disabled RAY_JOB_STOP_WAIT_TIME_S=60
    ray start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml --disable-usage-stats
    --dashboard-host=127.0.0.1

worker_start_ray_commands:
  - ray stop --force
  - ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
