apiVersion: v2
name: aerolink-cleanup
description: Removes from every node what Aerolink has left there. Install it after Aerolink is uninstalled.
type: application
version: 0.1.0
appVersion: 0.1.0
