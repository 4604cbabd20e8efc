-- Redis refuses to start a script that may write wherever it would refuse a write.
return 'ok'
