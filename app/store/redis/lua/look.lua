local head, fault = inspect()
return fault or {'ok', summary(head)}
