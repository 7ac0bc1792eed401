# Written by grafana/generate.py.
apiVersion: 1
providers:
- name: Voltroom
  type: file
  folder: Voltroom
  folderUid: voltroom
  options:
    path: /etc/grafana/voltroom
