"""AWS on loopback: moto's server behind a gate that injects faults, and a host that runs launched instances."""

import base64
import json
import logging
import os
import shutil
import signal
import subprocess
import sys
import threading
import uuid
from collections import Counter
from contextlib import contextmanager, suppress
from io import BytesIO
from unittest.mock import patch
from xml.etree.ElementTree import fromstring

import boto3
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

from tests.support.stack import allows

REGION = "us-east-1"
INSTANCE_KEY = "instance"  # the access key by which the gate knows an instance's requests


def ec2_error(code):
    return Response(f"<Response><Errors><Error><Code>{code}</Code><Message/></Error></Errors></Response>", 400)


def fleet_errors(*codes):
    """What CreateFleet answers, with status 200, when it launches nothing. moto never does."""
    items = "".join(f"<item><errorCode>{code}</errorCode><errorMessage>No.</errorMessage></item>" for code in codes)
    return Response(f"<CreateFleetResponse><errorSet>{items}</errorSet><fleetInstanceSet/></CreateFleetResponse>")


def _changed_keys(request):
    """The S3 action of a request that writes or deletes, with each key."""
    key = request.path.lstrip("/").partition("/")[2]
    if "delete" in request.args:
        return [("s3:DeleteObject", found.text) for found in fromstring(request.get_data()).findall(".//{*}Key")]
    if request.method == "DELETE":
        return [("s3:AbortMultipartUpload" if "uploadId" in request.args else "s3:DeleteObject", key)]
    return [("s3:PutObject", key)] if request.method in ("PUT", "POST") else []


class Cloud:
    """`before(action, request)` may answer in moto's place; `after(action, request)` may replace its answer.

    An instance may change only what the stack's policy allows it to.
    """

    def __init__(self):
        from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        self._moto = DomainDispatcherApplication(create_backend_app)
        self.server = make_server("127.0.0.1", 0, self._gate, threaded=True)
        self.url = f"http://127.0.0.1:{self.server.port}"
        self.environment = {
            "AWS_ENDPOINT_URL": self.url,
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": "dummy-secret",
            "AWS_DEFAULT_REGION": REGION,
            "AWS_EC2_METADATA_DISABLED": "true",
            "MOTO_EC2_LOAD_DEFAULT_AMIS": "false",
        }
        # Only the connection has keys, so a client that bypasses it fails.
        connection = {"conn_type": "aws", "login": "testing", "password": "dummy-secret"}
        self.airflow_environment = {
            **self.environment,
            "AWS_ACCESS_KEY_ID": "",
            "AWS_SECRET_ACCESS_KEY": "",
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "AWS_CONFIG_FILE": os.devnull,
            "AIRFLOW_CONN_AWS_DEFAULT": json.dumps(connection | {"extra": {"region_name": REGION}}),
        }
        self._counting = threading.Lock()
        self.calm()

    def calm(self):
        self.before = self.after = lambda action, request: None
        self.fleet_requests = []
        self.writes = []
        self.instance_changes = {}  # whether each was allowed, by action and key
        self.traffic = Counter()

    def _gate(self, environ, start_response):
        request = Request(environ)
        body = request.get_data()
        action = request.form.get("Action") or f"{request.method} {request.path.rpartition('/')[2]}"
        if action == "CreateFleet":
            self.fleet_requests.append(request.form.to_dict())
        response = self._denial(request) or self.before(action, request)
        if response is None:
            answer = Response.from_app(self._moto, {**environ, "wsgi.input": BytesIO(body)}, buffered=True)
            if request.method == "PUT":
                self.writes.append(request.path)
            with self._counting:
                read = len(answer.get_data()) * (request.method == "GET")
                self.traffic.update(requests=1, read=read, written=len(body))
            response = self.after(action, request) or answer
        return response(environ, start_response)

    def _denial(self, request):
        if f"Credential={INSTANCE_KEY}/" not in request.headers.get("Authorization", ""):
            return None
        changes = {change: allows("InstanceRole", *change) for change in _changed_keys(request)}
        self.instance_changes.update(changes)
        return None if all(changes.values()) else Response("<Error><Code>AccessDenied</Code></Error>", 403)

    def provision(self):
        session = boto3.Session()
        self.ec2, self.s3 = session.client("ec2"), session.client("s3")
        self.subnets = [subnet["SubnetId"] for subnet in self.ec2.describe_subnets()["Subnets"][:2]]
        self.template = self.launch_template(InstanceInitiatedShutdownBehavior="terminate")

    def launch_template(self, **settings):
        name = f"reconcile-{uuid.uuid4().hex}"
        volume = {"DeviceName": "/dev/xvda", "Ebs": {"VolumeSize": 30}}
        data = {"ImageId": "ami-12345678", "BlockDeviceMappings": [volume], **settings}
        self.ec2.create_launch_template(LaunchTemplateName=name, LaunchTemplateData=data)
        return name

    def bucket(self):
        name = f"forecasts-{uuid.uuid4().hex}"
        self.s3.create_bucket(Bucket=name)
        return f"s3://{name}"

    def spot(self, **settings):
        """The `compute.spot` section of a plan."""
        usual = {"launch_template": self.template, "instance_types": ["r7i.large"], "python": sys.executable}
        return usual | {"subnets": self.subnets} | settings

    def instances(self):
        """Read from moto's memory, so that no injected fault can hide one."""
        from moto.core import DEFAULT_ACCOUNT_ID
        from moto.ec2.models import ec2_backends

        reservations = list(ec2_backends[DEFAULT_ACCOUNT_ID][REGION].reservations.values())
        return {instance.id: instance for reservation in reservations for instance in reservation.instances}

    def running(self):
        return [name for name, instance in self.instances().items() if instance.state != "terminated"]

    def take_back(self, name, code="Server.SpotInstanceTermination", message="Spot instance termination"):
        instance = self.instances()[name]
        instance.terminate()
        instance.state_reason.code, instance.state_reason.message = code, f"{code}: {message}"

    @contextmanager
    def as_if_under_kms(self):
        """An ETag is then no digest of the content: every upload and every copy gets a new one."""
        from moto.s3.models import FakeKey

        def etag(key):
            return vars(key).setdefault("random_etag", {}).setdefault(id(key), f'"{uuid.uuid4().hex}"')

        with patch.object(FakeKey, "etag", property(etag)):
            yield

    def user_data(self, name):
        reply = self.ec2.describe_instance_attribute(InstanceId=name, Attribute="userData")
        return base64.b64decode(reply["UserData"]["Value"]).decode()


class Host:
    """Executes the user data of each instance that appears, and kills it when the instance is terminated.

    `shutdown` only takes a note. It ends no instance, so any that ends was terminated by the code under test.
    """

    def __init__(self, cloud, folder):
        self.cloud, self.folder = cloud, folder
        self.booted = {}
        self.is_stuck = False  # instances never get as far as their user data

    def boot(self, name, scripts=None):
        folder = self.folder / name
        (folder / "bin").mkdir(parents=True)
        noting = {tool: f'#!/bin/sh\necho "$@" >> "{folder}/{tool}.calls"\n' for tool in ("shutdown", "aws", "sleep")}
        for command, script in (noting | (scripts or {})).items():
            (folder / "bin" / command).write_text(script)
            (folder / "bin" / command).chmod(0o755)
        path = f"{folder}/bin:/usr/bin:/bin"
        assert shutil.which("shutdown", path=path) == str(folder / "bin" / "shutdown")
        (folder / "user-data").write_text(self.cloud.user_data(name))
        environment = {**self.cloud.environment, "AWS_ACCESS_KEY_ID": INSTANCE_KEY, "PATH": path, "TMPDIR": str(folder)}
        self.booted[name] = subprocess.Popen(["bash", folder / "user-data"], env=environment, start_new_session=True)
        return self.booted[name]

    def calls(self, name, command):
        return (self.folder / name / f"{command}.calls").read_text().splitlines()

    def cut_power(self, name):
        if self.booted[name].poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(self.booted[name].pid, signal.SIGKILL)
            self.booted[name].wait()

    def _watch(self, stopping):
        while not stopping.wait(0.1):
            running = self.cloud.running()
            for name in running:
                if name not in self.booted and not self.is_stuck:
                    self.boot(name)
            for name in set(self.booted) - set(running):
                self.cut_power(name)

    @contextmanager
    def watching(self):
        stopping = threading.Event()
        thread = threading.Thread(target=self._watch, args=[stopping])
        thread.start()
        try:
            yield self
        finally:
            stopping.set()
            thread.join()
            for name in self.booted:
                self.cut_power(name)
