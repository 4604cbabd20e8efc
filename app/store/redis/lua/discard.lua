-- Have the pieces of a refused write swept soon. Any that an entry names are no longer loose.

local head, fault = inspect()
if fault then return fault end

discard(request.pieces)
return {'ok', summary(head)}
