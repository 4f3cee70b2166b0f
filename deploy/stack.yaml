AWSTemplateFormatVersion: "2010-09-09"
Description: A bucket, roles and a launch template for forecast reconciliation on spot instances. See docs/aws.md.

Parameters:
  VpcId:
    Type: AWS::EC2::VPC::Id
    Description: The VPC of the subnets that the plan lists.
  AirflowPrincipalArn:
    Type: String
    Description: The role or user that Airflow runs as. It may assume the role that this stack makes.
    AllowedPattern: ^arn:[\w-]+:iam::\d{12}:(role|user)/.+$
  ImageId:
    Type: AWS::SSM::Parameter::Value<AWS::EC2::Image::Id>
    Description: The SSM parameter that names the image. Its root device must be /dev/xvda.
    Default: /aws/service/ami-amazon-linux-latest/al2023-ami-kernel-default-x86_64
  OutPrefix:
    Type: String
    Description: The folder of the bucket for runs, releases and scores. The rest is read-only to both roles.
    Default: out
    AllowedPattern: ^[\w-]+(/[\w-]+)*$
  BucketKeyArn:
    Type: String
    Description: Your own KMS key for the bucket's objects. Leave it empty for S3's own keys.
    Default: ""
    AllowedPattern: ^(arn:[\w-]+:kms:[\w-]+:\d{12}:key/.+)?$
  VolumeKeyArn:
    Type: String
    Description: Your own KMS key for the instances' volumes. Give it also if it is the account's default for EBS.
    Default: ""
    AllowedPattern: ^(arn:[\w-]+:kms:[\w-]+:\d{12}:key/.+)?$

Conditions:
  HasBucketKey: !Not [!Equals [!Ref BucketKeyArn, ""]]
  HasVolumeKey: !Not [!Equals [!Ref VolumeKeyArn, ""]]

Resources:
  Bucket:
    Type: AWS::S3::Bucket
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      BucketEncryption:
        ServerSideEncryptionConfiguration:
          - !If
            - HasBucketKey
            - BucketKeyEnabled: true
              ServerSideEncryptionByDefault: {SSEAlgorithm: "aws:kms", KMSMasterKeyID: !Ref BucketKeyArn}
            - ServerSideEncryptionByDefault: {SSEAlgorithm: AES256}
      PublicAccessBlockConfiguration:
        BlockPublicAcls: true
        BlockPublicPolicy: true
        IgnorePublicAcls: true
        RestrictPublicBuckets: true
      LifecycleConfiguration:
        Rules:
          - Id: UploadsOfInterruptedInstances
            Status: Enabled
            AbortIncompleteMultipartUpload: {DaysAfterInitiation: 2}

  BucketPolicy:
    Type: AWS::S3::BucketPolicy
    Properties:
      Bucket: !Ref Bucket
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Sid: OnlyOverTls
            Effect: Deny
            Principal: "*"
            Action: s3:*
            Resource: [!GetAtt Bucket.Arn, !Sub "${Bucket.Arn}/*"]
            Condition:
              Bool: {aws:SecureTransport: "false"}

  # An instance writes run folders only, so it can change neither a release nor latest.json.
  InstanceRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: {Service: ec2.amazonaws.com}
            Action: sts:AssumeRole
      Policies:
        - PolicyName: run-a-stage
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: [s3:ListBucket, s3:GetObject]
                Resource: [!GetAtt Bucket.Arn, !Sub "${Bucket.Arn}/*"]
              - Effect: Allow
                Action: [s3:PutObject, s3:DeleteObject, s3:AbortMultipartUpload]
                Resource:
                  - !Sub ${Bucket.Arn}/${OutPrefix}/runs/*
                  - !Sub ${Bucket.Arn}/${OutPrefix}/*/runs/*  # a named plan has a folder of its own
              - Effect: Deny  # a `*` crosses folders, and a release can have a table called runs
                Action: [s3:PutObject, s3:DeleteObject]
                Resource: !Sub ${Bucket.Arn}/${OutPrefix}/*releases/*/runs/*
              - !If
                - HasBucketKey
                - Sid: UseTheBucketsKey
                  Effect: Allow
                  Action: [kms:Decrypt, kms:GenerateDataKey]
                  Resource: !Ref BucketKeyArn
                  Condition:
                    StringEquals: {kms:ViaService: !Sub "s3.${AWS::Region}.amazonaws.com"}
                - !Ref AWS::NoValue

  InstanceProfile:
    Type: AWS::IAM::InstanceProfile
    Properties:
      Roles: [!Ref InstanceRole]

  SecurityGroup:
    Type: AWS::EC2::SecurityGroup
    Properties:
      GroupDescription: Nothing in, and HTTPS out for S3 and packages
      VpcId: !Ref VpcId
      SecurityGroupEgress:
        - {IpProtocol: tcp, FromPort: 443, ToPort: 443, CidrIp: 0.0.0.0/0}

  LaunchTemplate:
    Type: AWS::EC2::LaunchTemplate
    Properties:
      LaunchTemplateData:
        ImageId: !Ref ImageId
        IamInstanceProfile: {Arn: !GetAtt InstanceProfile.Arn}
        SecurityGroupIds: [!GetAtt SecurityGroup.GroupId]
        InstanceInitiatedShutdownBehavior: terminate
        MetadataOptions: {HttpTokens: required, HttpPutResponseHopLimit: 1}
        BlockDeviceMappings:
          - DeviceName: /dev/xvda
            Ebs:
              VolumeType: gp3
              VolumeSize: 30
              Throughput: 500
              Encrypted: true
              KmsKeyId: !If [HasVolumeKey, !Ref VolumeKeyArn, !Ref AWS::NoValue]
              DeleteOnTermination: true

  AirflowRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: {AWS: !Ref AirflowPrincipalArn}
            Action: sts:AssumeRole
      Policies:
        - PolicyName: run-the-dags
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Sid: ReadTheBucket
                Effect: Allow
                Action: [s3:ListBucket, s3:GetObject, s3:ListBucketMultipartUploads, s3:ListMultipartUploadParts]
                Resource: [!GetAtt Bucket.Arn, !Sub "${Bucket.Arn}/*"]
              - Sid: WriteResults
                Effect: Allow
                Action: [s3:PutObject, s3:DeleteObject, s3:AbortMultipartUpload]
                Resource: !Sub ${Bucket.Arn}/${OutPrefix}/*
              - !If
                - HasBucketKey
                - Sid: UseTheBucketsKey
                  Effect: Allow
                  Action: [kms:Decrypt, kms:GenerateDataKey]
                  Resource: !Ref BucketKeyArn
                  Condition:
                    StringEquals: {kms:ViaService: !Sub "s3.${AWS::Region}.amazonaws.com"}
                - !Ref AWS::NoValue
              - !If
                - HasVolumeKey
                - Sid: EncryptVolumes
                  Effect: Allow
                  Action: [kms:CreateGrant, kms:Decrypt, kms:DescribeKey, kms:GenerateDataKeyWithoutPlaintext, kms:ReEncrypt*]
                  Resource: !Ref VolumeKeyArn
                  Condition:
                    StringEquals: {kms:ViaService: !Sub "ec2.${AWS::Region}.amazonaws.com"}
                - !Ref AWS::NoValue
              - Sid: Describe  # these take no resource
                Effect: Allow
                Action:
                  - ec2:DescribeInstances
                  - ec2:DescribeInstanceTypes
                  - ec2:DescribeLaunchTemplateVersions
                  - ec2:DescribeSubnets
                Resource: "*"
              - Sid: UseTheTemplate
                Effect: Allow
                Action: [ec2:CreateFleet, ec2:RunInstances]
                Resource:
                  - !Sub arn:${AWS::Partition}:ec2:${AWS::Region}:${AWS::AccountId}:launch-template/${LaunchTemplate}
                  - !Sub arn:${AWS::Partition}:ec2:${AWS::Region}:${AWS::AccountId}:security-group/${SecurityGroup.GroupId}
                  - !Sub arn:${AWS::Partition}:ec2:${AWS::Region}::image/${ImageId}
                  - !Sub arn:${AWS::Partition}:ec2:${AWS::Region}:*:subnet/*
                  - !Sub arn:${AWS::Partition}:ec2:${AWS::Region}:*:network-interface/*
                  - !Sub arn:${AWS::Partition}:ec2:${AWS::Region}:${AWS::AccountId}:spot-instances-request/*
              - Sid: LaunchOnlyWithTheTag
                Effect: Allow
                Action: [ec2:CreateFleet, ec2:RunInstances]
                Resource:
                  - !Sub arn:${AWS::Partition}:ec2:${AWS::Region}:${AWS::AccountId}:fleet/*
                  - !Sub arn:${AWS::Partition}:ec2:${AWS::Region}:${AWS::AccountId}:instance/*
                  - !Sub arn:${AWS::Partition}:ec2:${AWS::Region}:${AWS::AccountId}:volume/*
                Condition:
                  "Null": {aws:RequestTag/reconciliation:owner: "false"}
              - Sid: TagOnlyAtLaunch
                Effect: Allow
                Action: ec2:CreateTags
                Resource: !Sub arn:${AWS::Partition}:ec2:${AWS::Region}:${AWS::AccountId}:*/*
                Condition:
                  StringEquals: {ec2:CreateAction: [CreateFleet, RunInstances]}
              - Sid: TerminateOnlyWithTheTag
                Effect: Allow
                Action: ec2:TerminateInstances
                Resource: !Sub arn:${AWS::Partition}:ec2:${AWS::Region}:${AWS::AccountId}:instance/*
                Condition:
                  "Null": {aws:ResourceTag/reconciliation:owner: "false"}
              - Sid: PassTheInstanceRole
                Effect: Allow
                Action: iam:PassRole
                Resource: !GetAtt InstanceRole.Arn
                Condition:
                  StringEquals: {iam:PassedToService: ec2.amazonaws.com}
              - Sid: FirstFleetOfTheAccount
                Effect: Allow
                Action: iam:CreateServiceLinkedRole
                Resource: !Sub arn:${AWS::Partition}:iam::${AWS::AccountId}:role/aws-service-role/*
                Condition:
                  StringEquals: {iam:AWSServiceName: [spot.amazonaws.com, ec2fleet.amazonaws.com]}

Outputs:
  Out:
    Description: For `out` in Airflow's [reconciliation] section.
    Value: !Sub s3://${Bucket}/${OutPrefix}
  LaunchTemplate:
    Description: For `compute.spot.launch_template` in the plan.
    Value: !Ref LaunchTemplate
  AirflowRoleArn:
    Description: For `role_arn` in the extra of Airflow's AWS connection.
    Value: !GetAtt AirflowRole.Arn
