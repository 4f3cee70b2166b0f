import os

# Set before any client exists: the defaults would reach for the instance metadata address.
os.environ.pop("AWS_PROFILE", None)
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="testing",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_ENDPOINT_URL="http://127.0.0.1:9",  # a test that needs S3 starts its own server
    OPENBLAS_NUM_THREADS="1",
)

pytest_plugins = ["tests.support.fixtures"]
