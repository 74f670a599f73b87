"""Write a run while its model trains. `lifecycle` starts and resumes it; `snapshotter` does each step."""
