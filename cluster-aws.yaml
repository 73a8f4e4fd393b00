# UNTESTED: this file passes Ray's schema, but has never been run on AWS or with a real GPU.
#
# A head, up to eight CPU workers and two GPU workers, started as a search asks for them and stopped when idle.
# It needs `pip install boto3` and AWS credentials here. Fill in the capitals: docs/clusters.md says how to make each.
# The instances cost money until `ray down cluster-aws.yaml`, and their disks until you terminate them.
cluster_name: narxsearch-aws

provider:
  type: aws
  region: us-west-2
  # Nodes are stopped, not terminated. With false, `ray down` destroys the head's runs/ and mlflow.db.
  cache_stopped_nodes: true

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
      # Without a group on every node type, Ray makes one that opens SSH to every address.
      SecurityGroupIds: &groups [SECURITY_GROUP_ID]
      # Without a profile, Ray gives the head full rights to EC2 and S3. The workers have none.
      IamInstanceProfile: {Name: HEAD_PROFILE_NAME}
      BlockDeviceMappings: &disk
        - {DeviceName: /dev/sda1, Ebs: {VolumeSize: 100, VolumeType: gp3}}
  cpu:
    min_workers: 0
    max_workers: 8
    resources: {CPU: 32}
    node_config: {InstanceType: c7a.8xlarge, ImageId: *image, SecurityGroupIds: *groups, BlockDeviceMappings: *disk}
  gpu:
    min_workers: 0
    max_workers: 2
    # It offers no cores, or Ray would start it for CPU trials once all CPU workers are up. A GPU's trials ask for none.
    resources: {CPU: 0, GPU: 1}
    node_config: {InstanceType: g5.xlarge, ImageId: *image, SecurityGroupIds: *groups, BlockDeviceMappings: *disk}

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

# Ray holds files open for each worker. A host that allows fewer than 65,536 gives as many as it can.
head_start_ray_commands:
  - ray stop --force
  - >-
    ulimit -n 65536 2>/dev/null || ulimit -n hard;
    RAY_USAGE_STATS_REPORT_URL=disabled RAY_JOB_STOP_WAIT_TIME_S=60
    ray start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml --disable-usage-stats
    --dashboard-host=127.0.0.1

worker_start_ray_commands:
  - ray stop --force
  - >-
    ulimit -n 65536 2>/dev/null || ulimit -n hard;
    ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
