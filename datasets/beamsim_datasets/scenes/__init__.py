"""The geometry that is traced: from a street map or a 3D scene, true or spoiled."""
