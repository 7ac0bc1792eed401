"""Installing the data source and the dashboards in Grafana."""
