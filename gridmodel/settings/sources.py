"""`[signal.NAME]`: where a signal comes from."""

from gridmodel.settings.series import FileSource

Source = FileSource
