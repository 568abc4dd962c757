def times_of(sheet, options):
    return None
def newest_of(file, options):
    return None
